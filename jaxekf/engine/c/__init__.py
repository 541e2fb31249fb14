"""A graph as C99 that needs no heap, no recursion and no loop without a bound."""
