from plants._storage import Storage

Linear = Storage
