// A file of its own, so that the build bundles only this much of viem, and it is loaded only where it is needed.
export { http } from 'viem'
