"""The code generator: Python that writes vector machine code. It knows no physics."""
