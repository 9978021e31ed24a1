"""A config's scenarios and questions: reading them, checking them and answering them."""
