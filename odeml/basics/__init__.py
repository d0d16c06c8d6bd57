"""What every layer may use: the functions of the language, arithmetic on arrays, and the decoding of text."""
