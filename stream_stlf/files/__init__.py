"""Reading users' files, and writing tidy ones."""
