"""The filters, behind the protocol in `protocol.py`."""
