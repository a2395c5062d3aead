"""The ledger's tables. A new ledger is made as format 1 and upgraded, so there is one path."""

import sqlite3

VERSION = 3
APPLICATION_ID = 0x51574952  # "QWIR"

_COMMITMENT = """
    venue TEXT NOT NULL, id TEXT NOT NULL, at_ms INTEGER NOT NULL,
    liability_micros INTEGER NOT NULL, size TEXT NOT NULL, price TEXT NOT NULL,
    request_id TEXT NOT NULL, quote_id TEXT NOT NULL, side TEXT NOT NULL, legs TEXT NOT NULL,
    assets TEXT NOT NULL, taker TEXT NOT NULL, expires_at_ms INTEGER NOT NULL, ends_at_ms INTEGER,
    estimated INTEGER NOT NULL"""

# What turns each format into the next. Never edit a released step.
_STEPS = {
    0: f"""
        CREATE TABLE quotes ({_COMMITMENT}, PRIMARY KEY (venue, id));
        CREATE TABLE fills ({_COMMITMENT}, released TEXT, PRIMARY KEY (venue, id));
        CREATE INDEX fills_by_request ON fills (venue, request_id);
        CREATE TABLE settlements (
            venue TEXT NOT NULL, id TEXT NOT NULL, outcome TEXT NOT NULL,
            profit_micros INTEGER NOT NULL, at_ms INTEGER NOT NULL, PRIMARY KEY (venue, id));
        CREATE TABLE halts (reason TEXT NOT NULL, at_ms INTEGER NOT NULL, lifted_at_ms INTEGER);
        CREATE TABLE releases (venue TEXT NOT NULL, id TEXT NOT NULL);
        CREATE TABLE notes (
            venue TEXT NOT NULL, name TEXT NOT NULL, value, PRIMARY KEY (venue, name));
        PRAGMA application_id = {APPLICATION_ID}
    """,
    1: """
        ALTER TABLE quotes ADD possible_takers TEXT NOT NULL DEFAULT '[]';
        ALTER TABLE quotes ADD windows TEXT NOT NULL DEFAULT '[]';
        ALTER TABLE fills ADD possible_takers TEXT NOT NULL DEFAULT '[]';
        ALTER TABLE fills ADD windows TEXT NOT NULL DEFAULT '[]';
        ALTER TABLE settlements ADD estimated INTEGER NOT NULL DEFAULT 0;
        CREATE TABLE owners (venue TEXT PRIMARY KEY, origin TEXT NOT NULL, account TEXT NOT NULL)
    """,
    2: """
        CREATE TABLE minutes (
            venue TEXT NOT NULL, minute INTEGER NOT NULL, activity TEXT NOT NULL,
            PRIMARY KEY (venue, minute)) WITHOUT ROWID;
        CREATE INDEX fills_by_release ON fills (venue, released);
        CREATE INDEX estimated_fills ON fills (venue, estimated, id) WHERE estimated
    """,
}


def version_of(db: sqlite3.Connection) -> int:
    [(version,)] = db.execute("PRAGMA user_version")
    return int(version)


def upgrade(db: sqlite3.Connection) -> None:
    """One transaction, so a crash leaves the ledger whole in the old format or in the new."""
    if version_of(db) == VERSION:
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        for version in range(version_of(db), VERSION):  # again, now that we hold the lock
            for statement in _STEPS[version].split(";"):
                db.execute(statement)
        db.execute(f"PRAGMA user_version = {VERSION}")
