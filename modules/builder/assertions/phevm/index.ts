// The PhEvm precompile, after credible-std's interface.
import { precompileOf } from '../precompile.js'
import { arithmeticFunctions } from './arithmetic.js'
import { callFunctions } from './calls.js'
import { logFunctions } from './logs.js'
import { persistentFunctions } from './persistent-storage.js'
import type { PhFunctions, Session } from './session.js'
import { stateFunctions } from './state.js'

export const phevmFunctions: PhFunctions = {
  ...stateFunctions,
  ...callFunctions,
  ...logFunctions,
  ...persistentFunctions,
  ...arithmeticFunctions,
}

export const phevm = precompileOf<Session>(phevmFunctions)
