//! The leaderboards' tables, apart from the definitions. Times are Unix milliseconds.

diesel::table! {
    /// In the shard: each user who has had a score.
    #[sql_name = "eyrie_players"]
    players (uid) {
        uid -> BigInt,
        is_blocked -> BigInt,
        /// 0 once their scores are published. Each change sets it to a new random number.
        pending -> BigInt,
        /// Rises with each move and each change, so that a shard which they have left cannot overwrite their entries.
        tenure -> BigInt,
    }
}

diesel::table! {
    /// In the shard. These are the truth, and the entries are a copy.
    #[sql_name = "eyrie_scores"]
    scores (uid, board, period_start) {
        uid -> BigInt,
        board -> BigInt,
        period_start -> BigInt,
        place -> Text,
        score -> BigInt,
        name -> Nullable<Text>,
        metadata -> Nullable<Text>,
    }
}

diesel::table! {
    /// In the shard: one row.
    #[sql_name = "eyrie_score_publisher"]
    publisher (one) {
        one -> BigInt,
        /// If the commons counts fewer of this shard's, it has been restored from a backup.
        publications -> BigInt,
        /// While all users are being compared with the commons, the last uid that is done.
        recheck_after -> Nullable<BigInt>,
    }
}

diesel::table! {
    /// In the commons: the published scores.
    #[sql_name = "eyrie_entries"]
    entries (uid, board, period_start) {
        uid -> BigInt,
        board -> BigInt,
        period_start -> BigInt,
        place -> Text,
        score -> BigInt,
        name -> Nullable<Text>,
        metadata -> Nullable<Text>,
        /// The shard that published it, and the player's tenure then.
        shard -> Text,
        tenure -> BigInt,
    }
}

diesel::table! {
    /// In the commons: how many entries lie between one place and the next of the same tier.
    #[sql_name = "eyrie_entry_counts"]
    counts (tier, board, period_start, first_place) {
        tier -> BigInt,
        board -> BigInt,
        period_start -> BigInt,
        first_place -> Text,
        entries -> BigInt,
    }
}

diesel::table! {
    /// In the commons: scores that the operator has removed, until their shard has deleted them.
    #[sql_name = "eyrie_entry_removals"]
    removals (uid, score_id) {
        uid -> BigInt,
        score_id -> Text,
    }
}

diesel::table! {
    /// In the commons: how often each shard has published.
    #[sql_name = "eyrie_publications"]
    publications (shard) {
        shard -> Text,
        #[sql_name = "publications"]
        total -> BigInt,
    }
}
