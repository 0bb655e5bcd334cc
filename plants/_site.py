from plants._storage import Storage

Site = Storage
