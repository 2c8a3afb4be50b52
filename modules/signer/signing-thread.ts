// The entry of a signing thread. It keeps nothing: each job brings its key.
import { parentPort } from 'node:worker_threads'
import { signJobs } from './signing/jobs.js'

parentPort?.on('message', (jobs: Uint8Array) => parentPort?.postMessage(signJobs(jobs)))
// The answer to no jobs says that the thread is ready.
parentPort?.postMessage([])
