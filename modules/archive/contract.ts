/**
 * What the archive asks of its sources.
 *
 * @module
 */
export { Outbox } from './outbox.js'
export { type ArchiveRecord, type Cursor, type RecordPage, type Rows, recordsContract } from './records.js'
