"""The ADCs and what they record: quantizer, capture, readings, likelihood and Fisher weights."""
