"""One small function a rule: open the inputs, call the library, write the output."""
