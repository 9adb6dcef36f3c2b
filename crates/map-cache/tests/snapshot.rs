//! Who sees a snapshot, and who frees it.

use std::sync::{Arc, Weak};

use waypost_map_cache::{LocatorPool, LocatorSet, Snapshot, SnapshotWriter};

/// Publishes a snapshot, and returns a reference that dies with it.
fn publish_marked(publisher: &mut SnapshotWriter) -> Weak<LocatorSet> {
    let petrs = LocatorPool::default().set(&[]);
    let marker = Arc::downgrade(&petrs);
    publisher.publish(Snapshot {
        petrs: Some(petrs),
        ..Snapshot::default()
    });
    marker
}

#[test]
fn an_idle_reader_pins_nothing() {
    let mut publisher = SnapshotWriter::default();
    let reader = publisher.reader();
    let marker = publish_marked(&mut publisher);
    assert!(reader.load().petrs.is_some());
    publisher.publish(Snapshot::default());
    assert_eq!(marker.strong_count(), 0);
    assert!(!publisher.has_retired());
    assert!(reader.load().petrs.is_none());
}

#[test]
fn a_busy_reader_keeps_its_version_but_never_frees_it() {
    let mut publisher = SnapshotWriter::default();
    let marker = publish_marked(&mut publisher);
    let batch = publisher.reader().load();
    publisher.publish(Snapshot::default());
    assert!(batch.petrs.is_some());
    drop(batch);
    assert_eq!(marker.strong_count(), 1);
    assert!(publisher.has_retired());
    publisher.reclaim();
    assert_eq!(marker.strong_count(), 0);
}
