"""The entry points for rows and tables, and the objects that they return."""
