"""The public matrix functions: check the input, pick an algorithm, bind."""
