//! Service connections, the catalog, the publication and the change stream.
