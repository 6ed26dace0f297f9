"""The build: from notebooks to a book and its report."""
