"""What the kernels are built from: the compiler's settings, SIMD vectors, a register-blocked product."""
