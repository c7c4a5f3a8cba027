"""Draws loads at random, and holds an allocator to bounds beside glibc; see docs/hunt.md."""
