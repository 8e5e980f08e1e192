"""Python values for the PostgreSQL types that the standard library has none for."""
