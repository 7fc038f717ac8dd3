//! A map in memory that knows which of its rows the store has yet to see.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeFrom;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::database::{Store, StoreError};

pub(crate) struct Table<K, V> {
    rows: BTreeMap<K, V>,
    changed: BTreeSet<K>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { rows: BTreeMap::new(), changed: BTreeSet::new() }
    }
}

impl<K, V> Table<K, V>
where
    K: Ord + Clone + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    pub fn load(store: &Store, kind: &str) -> Result<Self, StoreError> {
        Ok(Self { rows: store.documents(kind)?.into_iter().collect(), changed: BTreeSet::new() })
    }

    pub fn save(&mut self, store: &mut Store, kind: &str) {
        for key in std::mem::take(&mut self.changed) {
            store.put_document(kind, &key, self.rows.get(&key));
        }
    }

    /// The keys whose rows may have changed, or gone, since the last `save`.
    pub fn changed(&self) -> impl Iterator<Item = &K> {
        self.changed.iter()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.rows.get(key)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.rows.get_mut(key).inspect(|_| _ = self.changed.insert(key.clone()))
    }

    pub fn insert(&mut self, key: K, row: V) {
        self.changed.insert(key.clone());
        self.rows.insert(key, row);
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.changed.insert(key.clone());
        self.rows.remove(key)
    }

    pub fn retain(&mut self, keep: impl Fn(&V) -> bool) {
        self.rows.retain(|key, row| {
            let is_kept = keep(row);
            self.changed.extend((!is_kept).then(|| key.clone()));
            is_kept
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.rows.iter()
    }

    pub fn range(&self, keys: RangeFrom<K>) -> impl Iterator<Item = (&K, &V)> {
        self.rows.range(keys)
    }

    pub fn keys_where(&self, is_wanted: impl Fn(&K, &V) -> bool) -> Vec<K> {
        self.iter().filter(|(key, row)| is_wanted(key, row)).map(|(key, _)| key.clone()).collect()
    }
}
