//! The game's tables. `leaders` is in the commons, and the others in the shard.

diesel::table! {
    games (uid) {
        uid -> BigInt,
        number -> BigInt,
        name -> Nullable<Text>,
        /// False once the user has left this data behind, and while they are blocked.
        listed -> Bool,
    }
}

diesel::table! {
    /// Each shard's own top ten. The overall top ten is among them.
    leaders (shard, uid) {
        shard -> Text,
        uid -> BigInt,
        number -> BigInt,
        name -> Nullable<Text>,
    }
}
