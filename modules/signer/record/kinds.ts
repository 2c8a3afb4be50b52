/** What a record's entry can be. A stored row holds its kind's index here, so a new kind goes at the end. */
export const KINDS = [
  'commitment',
  'proxy-delegation',
  'legacy',
  'bid',
  'delegation',
  'registration',
  'receiver',
] as const
