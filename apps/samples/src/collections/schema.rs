//! The tables of collections. `pushes`, `missed_pushes` and `shard` are in the shard, and the others in the commons.

diesel::table! {
    collections (seq) {
        /// The order of publication, which also breaks ties.
        seq -> BigInt,
        /// The public identifier.
        id -> Text,
        owner -> BigInt,
        /// A digest of the `Idempotency-Key` that it was published under.
        request -> Nullable<Text>,
        size -> BigInt,
        published_at -> BigInt,
        views -> BigInt,
        installations -> BigInt,
        category -> Text,
        author -> Text,
        name -> Text,
        icon -> Text,
        community -> Bool,
        description -> Text,
        /// A JSON array.
        packages -> Text,
    }
}

diesel::table! {
    subscriptions (collection, uid) {
        collection -> BigInt,
        uid -> BigInt,
    }
}

diesel::table! {
    /// Packages that were added lately. Each shard follows this for its own users.
    changes (id) {
        id -> BigInt,
        collection -> BigInt,
        created_at -> BigInt,
        /// A JSON array.
        added -> Text,
    }
}

diesel::table! {
    /// Numbers changes in the order of their commits, which an auto-increment would not.
    change_counter (one) {
        one -> Integer,
        last_id -> BigInt,
    }
}

diesel::table! {
    /// A row to lock for each user, so that their quotas hold across replicas.
    members (uid) {
        uid -> BigInt,
        writes -> BigInt,
    }
}

diesel::table! {
    /// Changes to collections that this shard has yet to report to the webhook.
    pushes (change_id) {
        change_id -> BigInt,
        after_uid -> BigInt,
        failures -> Integer,
        due_at -> BigInt,
    }
}

diesel::table! {
    /// Users who have moved here, and may have missed the changes after one.
    #[sql_name = "eyrie_missed_pushes"]
    missed_pushes (uid) {
        uid -> BigInt,
        after_change -> BigInt,
        created_at -> BigInt,
        due_at -> BigInt,
    }
}

diesel::table! {
    /// The one row that the shard has about itself. This app owns one of its columns.
    shard (one) {
        one -> Integer,
        /// The last of the commons' `changes` that is in `pushes`, or was.
        changes_seen -> Nullable<BigInt>,
    }
}

diesel::allow_tables_to_appear_in_same_query!(collections, subscriptions, changes);
