"""What the numeric code runs on: compilation, SIMD, threads and progress reports."""
