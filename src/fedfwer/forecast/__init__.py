"""What a procedure will find, before any data is seen.

A package named `power` would hide the public function `fedfwer.power` as soon as it was imported.
"""
