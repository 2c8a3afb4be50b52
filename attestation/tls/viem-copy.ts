// Bundled on its own, for a program that has no viem that `attestedHttp` can use.
export { http } from 'viem'
