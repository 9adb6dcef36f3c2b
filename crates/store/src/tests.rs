use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::{TempDir, tempdir};

use super::*;

fn put(key: &str, value: &str) -> EntryChange {
    (key.into(), Some(value.into()))
}

fn entries(pairs: &[(&str, &str)]) -> Entries {
    pairs.iter().map(|&(k, v)| (k.into(), v.into())).collect()
}

/// A closed store that holds `a = first value`.
fn written() -> TempDir {
    let directory = tempdir().unwrap();
    let (mut store, _) = Store::open(directory.path()).unwrap();
    store.start().unwrap();
    store.write(vec![put("a", "first value")]);
    directory
}

fn journal(directory: &TempDir, index: usize) -> Journal {
    let path = directory.path().join(JOURNALS[index]);
    Journal::open(&path).unwrap().0
}

fn refusal_that_alters_nothing(directory: &TempDir) -> Error {
    let path = directory.path().join(DATABASE);
    let before = fs::read(&path).unwrap();
    let error = Store::open(directory.path()).err().expect("a refusal");
    assert!(fs::read(&path).unwrap() == before, "the file was altered");
    error
}

#[test]
fn entries_and_the_xtr_id_outlive_the_store() {
    let directory = written();
    let xtr_id = Store::open(directory.path()).unwrap().0.xtr_id();
    let (store, found) = Store::open(directory.path()).unwrap();
    assert_eq!(found, entries(&[("a", "first value")]));
    assert_eq!(store.xtr_id(), xtr_id);
    assert_ne!(Store::open(written().path()).unwrap().0.xtr_id(), xtr_id);
}

#[test]
fn both_journals_are_replayed_in_order_without_what_the_database_has() {
    let directory = written();
    let (mut first, mut second) = (journal(&directory, 0), journal(&directory, 1));
    second.append(1, &[put("checkpointed", "x")]).unwrap();
    second.append(2, &[put("b", "old")]).unwrap();
    let last = [put("b", "new"), ("a".into(), None)];
    first.append(3, &last).unwrap();
    for _ in 0..2 {
        let (mut store, found) = Store::open(directory.path()).unwrap();
        assert_eq!(found, entries(&[("b", "new")]));
        store.start().unwrap();
    }
}

#[test]
fn a_torn_batch_is_dropped_whole() {
    let directory = written();
    let mut first = journal(&directory, 0);
    first.append(2, &[put("b", "2")]).unwrap();
    first.append(3, &[put("c", "3"), put("d", "4")]).unwrap();
    let path = directory.path().join(JOURNALS[0]);
    let mut bytes = fs::read(&path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    for length in [bytes.len(), bytes.len() - 5] {
        fs::write(&path, &bytes[..length]).unwrap();
        let (_, found) = Store::open(directory.path()).unwrap();
        assert_eq!(found, entries(&[("a", "first value"), ("b", "2")]));
    }
}

#[test]
fn a_second_user_of_the_directory_is_refused() {
    let directory = written();
    let _first = Store::open(directory.path()).unwrap();
    let error = refusal_that_alters_nothing(&directory);
    assert!(matches!(error, Error::Locked(_)), "{error}");
}

#[test]
fn a_damaged_store_is_refused_and_left_as_it_is() {
    let directory = written();
    let path = directory.path().join(DATABASE);
    let good = fs::read(&path).unwrap();
    let mut flipped = good.clone();
    for at in (0..good.len()).filter(|&at| good[at..].starts_with(b"first value")) {
        flipped[at] ^= 1;
    }
    for bytes in [&[][..], &[7; 9000], &good[..4096], &flipped] {
        fs::write(&path, bytes).unwrap();
        let error = refusal_that_alters_nothing(&directory);
        assert!(matches!(error, Error::Damaged(..)), "{error}");
    }
}

#[test]
fn a_newer_store_is_refused_and_left_as_it_is() {
    let directory = written();
    let newer = database::open(&directory.path().join(DATABASE)).unwrap();
    let transaction = newer.begin_write().unwrap();
    let mut meta = transaction.open_table(database::META).unwrap();
    meta.insert("format", database::FORMAT + 1).unwrap();
    drop(meta);
    transaction.commit().unwrap();
    drop(newer);
    let error = refusal_that_alters_nothing(&directory);
    assert!(matches!(error, Error::Newer(..)), "{error}");
}

#[test]
fn removals_that_cannot_be_saved_are_bounded_and_values_are_kept() {
    let removal = |number: usize| (number.to_be_bytes().to_vec(), None);
    let mut changes: PendingChanges = (0..MAX_REMOVALS + 10).map(removal).collect();
    changes.extend([put("last", "value")]);
    limit_removals(&mut changes);
    assert_eq!(changes.len(), MAX_REMOVALS + 1);
    assert_eq!(changes.pop_last(), Some(put("last", "value")));
}

#[test]
fn state_is_private() {
    let parent = tempdir().unwrap();
    let directory = parent.path().join("state");
    Store::open(&directory).unwrap();
    for name in [".", DATABASE, JOURNALS[0], JOURNALS[1]] {
        let permissions = fs::metadata(directory.join(name)).unwrap().permissions();
        assert_eq!(permissions.mode() & 0o077, 0, "{name}");
    }
}
