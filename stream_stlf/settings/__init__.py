"""What a user can set, and how flags, the environment and the config file are read. Imports nothing heavy."""
