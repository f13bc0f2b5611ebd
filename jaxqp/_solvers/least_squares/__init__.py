"""What any solver's answer to ‖Ax − y‖² goes through: `fit`, and where needed `lawson_hanson`."""
