"""The methods' arithmetic, compiled; with the searches, SIMD vectors and cache that it needs."""
