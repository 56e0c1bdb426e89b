"""Box-Jenkins identification, as in chapters 3.3 and 5.2 of Dwijayanti 2013."""
