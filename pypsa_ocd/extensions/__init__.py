"""A checked copy of a user's data, and what is known of it before anything is built."""
