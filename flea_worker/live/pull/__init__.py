"""`flea pull`: a Nightscout site, mirrored into a folder through version 1 of its API."""
