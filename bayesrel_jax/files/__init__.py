"""Users' tables into Events and Lifetimes."""
