"""The live page and the read-only API. Both read Redis alone, and so show the meters of every worker."""
