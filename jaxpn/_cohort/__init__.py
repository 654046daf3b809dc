"""The rows of one question, over any number of chunks and hosts, and the account of those left out."""
