from plants._storage import Storage

Mesh = Storage
