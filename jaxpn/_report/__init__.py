"""A result as words, text, tables, plots and a page. Users' names and values stay text in all of them."""
