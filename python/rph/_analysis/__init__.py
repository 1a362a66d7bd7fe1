"""What an answer is worth, and how far it can be trusted, from solves of related problems."""
