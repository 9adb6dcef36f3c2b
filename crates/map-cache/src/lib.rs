//! The map-cache: a persistent prefix trie of mappings.
