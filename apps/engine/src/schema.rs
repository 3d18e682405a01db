//! The engine's tables. Times are Unix milliseconds.

diesel::table! {
    /// One row for each user who has ever had a bucket.
    #[sql_name = "eyrie_record_stores"]
    stores (uid) {
        uid -> BigInt,
        /// The number of their newest bucket. None is used twice.
        last_bucket -> BigInt,
        /// Keeps versions rising after the buckets that had them are gone.
        version_floor -> BigInt,
        /// The version of the last write that dropped a bucket, or 0.
        drop_version -> BigInt,
    }
}

diesel::table! {
    #[sql_name = "eyrie_buckets"]
    buckets (uid, bucket) {
        uid -> BigInt,
        bucket -> BigInt,
        name -> Text,
        /// That of its last write.
        version -> BigInt,
        /// The count of its rows, and the sum of their sizes. Both include expired rows until they are swept.
        records -> BigInt,
        bytes -> BigInt,
    }
}

diesel::table! {
    /// Buckets that are gone, and whose rows the sweep has yet to delete.
    #[sql_name = "eyrie_dropped_buckets"]
    dropped_buckets (uid, bucket) {
        uid -> BigInt,
        bucket -> BigInt,
    }
}

diesel::table! {
    #[sql_name = "eyrie_records"]
    records (uid, bucket, id) {
        uid -> BigInt,
        bucket -> BigInt,
        id -> Text,
        version -> BigInt,
        sort_index -> Nullable<BigInt>,
        expires_at -> Nullable<BigInt>,
        /// The payload's length in bytes.
        size -> BigInt,
        payload -> Binary,
    }
}

diesel::allow_tables_to_appear_in_same_query!(stores, buckets, records);
