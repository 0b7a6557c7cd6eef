"""Well-posed problems in random units, and NIST's fits in float32."""
