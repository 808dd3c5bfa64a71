"""pynetdicom on one blocking thread for each association.

No other folder uses its private names. Each one used here has a test in test_contract.py.
"""
