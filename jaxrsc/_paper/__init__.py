"""The matrices and systems of Kui Du's paper, in its own notation."""
