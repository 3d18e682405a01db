//! Who lives where. `services`, `nodes` and `users` are Mozilla's, and others may edit them.

/// The width of `users.email`.
pub const EMAIL_BYTES: usize = 255;

/// Whether `users.email` can hold this text on every database.
pub fn fits_email_column(text: &str) -> bool {
    text.len() <= EMAIL_BYTES && text.is_ascii() && !text.contains('\0')
}

diesel::table! {
    services (id) {
        id -> Integer,
        service -> Nullable<Text>,
        pattern -> Nullable<Text>,
    }
}

diesel::table! {
    nodes (id) {
        id -> BigInt,
        service -> Integer,
        node -> Text,
        available -> Integer,
        current_load -> Integer,
        capacity -> Integer,
        downed -> Integer,
        backoff -> Integer,
    }
}

diesel::table! {
    users (uid) {
        uid -> BigInt,
        service -> Integer,
        email -> Text,
        generation -> BigInt,
        client_state -> Text,
        created_at -> BigInt,
        replaced_at -> Nullable<BigInt>,
        nodeid -> BigInt,
        keys_changed_at -> Nullable<BigInt>,
    }
}

diesel::table! {
    #[sql_name = "eyrie_counters"]
    counters (name) {
        name -> Text,
        value -> BigInt,
    }
}

diesel::table! {
    /// What Eyrie knows of a uid beyond `users`. The row outlives a deletion.
    #[sql_name = "eyrie_accounts"]
    accounts (uid) {
        uid -> BigInt,
        epoch -> BigInt,
        reason -> Integer,
        move_number -> BigInt,
        /// The node whose gate was last opened. It differs from `users.nodeid` after plain SQL.
        home -> Nullable<Text>,
        /// The device that holds the sign-in, under `one_device`.
        device -> Nullable<Text>,
        blocked -> Bool,
        deleted -> Bool,
        /// Random, and in the account's tokens and gates. It is 0 if Eyrie did not create the user.
        id -> BigInt,
        /// The number of the move that last changed `home`.
        placement -> BigInt,
        /// The same if that move brought the user's data, and otherwise 0.
        arrival -> BigInt,
        /// When `blocked` last changed, in Unix milliseconds.
        block_changed_at -> BigInt,
    }
}

diesel::table! {
    /// Moves that have begun and not ended.
    #[sql_name = "eyrie_moves"]
    moves (uid) {
        uid -> BigInt,
        number -> BigInt,
        from_url -> Text,
        to_url -> Text,
        to_node -> BigInt,
        started_at -> BigInt,
        /// Whether the data comes from a backup, and not from the old node. The two URLs may then be one.
        is_from_backup -> Bool,
        /// The drain or rebalance that began it, or 0.
        job -> BigInt,
    }
}

diesel::table! {
    /// Each user's last `users restore` that replaced data, by its move's number. If that is their `arrival` and their
    /// data is missing, it was interrupted, and nothing was lost.
    #[sql_name = "eyrie_put_backs"]
    put_backs (uid) {
        uid -> BigInt,
        number -> BigInt,
    }
}

diesel::table! {
    /// One row: who is making a backup, and what became of the last ones. Times are Unix milliseconds.
    #[sql_name = "eyrie_backups"]
    backups (one) {
        one -> Integer,
        /// Random, and new after a restore. It tells this directory's backups from another's.
        cluster_id -> Text,
        holder -> BigInt,
        expires_at -> BigInt,
        /// When the newest under `[backup] to` was begun. The schedule counts from it.
        kept_at -> Nullable<BigInt>,
        whole_at -> Nullable<BigInt>,
        /// JSON.
        last_attempt -> Nullable<Text>,
    }
}

diesel::table! {
    /// Who is working on each unfinished move, and how far they have come.
    #[sql_name = "eyrie_move_leases"]
    move_leases (uid) {
        uid -> BigInt,
        /// The number of the move.
        number -> BigInt,
        /// Random.
        holder -> BigInt,
        /// Unix milliseconds. After this, another mover may take over.
        expires_at -> BigInt,
        /// The most bytes a second that the operator has allowed.
        rate -> Nullable<BigInt>,
        /// These three are set only for a copy in pages.
        bytes_copied -> Nullable<BigInt>,
        bytes_total -> Nullable<BigInt>,
        seconds_left -> Nullable<BigInt>,
    }
}

diesel::table! {
    /// Gate calls that a node has not yet confirmed.
    #[sql_name = "eyrie_outbox"]
    outbox (id) {
        id -> BigInt,
        url -> Text,
        uid -> BigInt,
        epoch -> BigInt,
        reason -> Integer,
        move_number -> BigInt,
        step -> Integer,
        refusals -> Integer,
        created_at -> BigInt,
    }
}

diesel::table! {
    /// Nodes that a user left without a copy, and that may still hold their data.
    #[sql_name = "eyrie_leftovers"]
    leftovers (uid, url) {
        uid -> BigInt,
        url -> Text,
    }
}

diesel::table! {
    /// Nodes that fail their probes. This is apart from `downed`, which is the operator's.
    #[sql_name = "eyrie_outages"]
    outages (nodeid) {
        nodeid -> BigInt,
        since -> BigInt,
        cause -> Text,
    }
}

diesel::table! {
    /// The shard that each node was first seen with.
    #[sql_name = "eyrie_shards"]
    shards (url) {
        url -> Text,
        id -> Text,
    }
}

diesel::table! {
    /// The mark that the directory shares with each shard, and how the two stand.
    #[sql_name = "eyrie_marks"]
    marks (shard_id) {
        shard_id -> Text,
        known_count -> BigInt,
        known_nonce -> BigInt,
        next_count -> BigInt,
        next_nonce -> BigInt,
        standing -> Integer,
        /// When `standing` was set, in Unix milliseconds.
        since -> BigInt,
        /// The fingerprint of the key that made all of the shard's seals, or 0.
        sealed_with -> BigInt,
        /// The fingerprint of the list of nodes that the shard keeps, or 0.
        roster -> BigInt,
    }
}

diesel::table! {
    /// Users whose shard has gone back to before their data came.
    #[sql_name = "eyrie_missing_data"]
    missing_data (uid) {
        uid -> BigInt,
    }
}

diesel::table! {
    /// When a provider last reported a new password for the user, in Unix milliseconds.
    #[sql_name = "eyrie_password_changes"]
    password_changes (uid) {
        uid -> BigInt,
        changed_at -> BigInt,
    }
}

diesel::table! {
    /// The `sync-1.5` nodes that are Eyrie's own. A row outlasts its node, which the outbox may still call.
    #[sql_name = "eyrie_own_sync_nodes"]
    own_sync_nodes (url) {
        url -> Text,
    }
}

diesel::table! {
    /// The kinds of Sync request that were refused lately.
    #[sql_name = "eyrie_refusals"]
    refusals (kind) {
        kind -> Text,
        refused_at -> BigInt,
        /// JSON.
        refusal -> Text,
    }
}

diesel::allow_columns_to_appear_in_same_group_by_clause!(users::email, users::service, users::client_state);

diesel::allow_tables_to_appear_in_same_query!(
    outbox,
    services,
    nodes,
    users,
    accounts,
    moves,
    move_leases,
    outages,
    node_sizes,
    password_changes,
    own_sync_nodes,
    shards
);

diesel::table! {
    /// Nodes that an operator has removed, which must not register themselves again.
    #[sql_name = "eyrie_removed_nodes"]
    removed_nodes (url) {
        url -> Text,
    }
}

diesel::table! {
    /// The identity providers, as a token server last started with them.
    #[sql_name = "eyrie_providers"]
    providers (name) {
        name -> Text,
        /// What decides whom a subject names.
        origin -> Text,
        /// What its Sync users' keys end in, or empty.
        sync_domain -> Text,
        /// A digest of the allow-list that all users were last held against.
        allow_list -> Text,
    }
}

diesel::table! {
    /// The machines that may join as nodes.
    #[sql_name = "eyrie_invitations"]
    invitations (digest) {
        /// Of the code.
        digest -> Text,
        url -> Text,
        service -> Text,
        capacity -> Integer,
        expires_at -> BigInt,
    }
}

diesel::table! {
    /// The last drains and rebalances.
    #[sql_name = "eyrie_jobs"]
    jobs (id) {
        id -> BigInt,
        /// The URL of the node that it empties.
        drains -> Nullable<Text>,
        /// Until when it counts as running, in Unix milliseconds. It is 0 once it has ended.
        claimed_until -> BigInt,
        /// JSON.
        job -> Text,
    }
}

diesel::table! {
    /// How large each node's shard was when it was last measured, and what was left of its disk.
    #[sql_name = "eyrie_node_sizes"]
    node_sizes (nodeid) {
        nodeid -> BigInt,
        stored_bytes -> BigInt,
        free_bytes -> Nullable<BigInt>,
    }
}

diesel::table! {
    /// What operators have done.
    #[sql_name = "eyrie_audit"]
    audit (id) {
        id -> BigInt,
        logged_at -> BigInt,
        actor -> Text,
        via -> Text,
        action -> Text,
        target -> Text,
        detail -> Text,
        outcome -> Nullable<Text>,
    }
}
