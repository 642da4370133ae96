"""What happens to one block: preprocess, filter, correct, refit and restore."""
