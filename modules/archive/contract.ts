/**
 * What the archive asks of its sources.
 *
 * @module
 */
export { Outbox } from './outbox.js'
export type { ArchiveRecord, Cursor, RecordPage, Rows } from './records.js'
