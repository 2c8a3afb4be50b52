/** Filled in by the build, from package.json. */
declare const BUILT_VERSION: string

export const VERSION: string = BUILT_VERSION
