// The shapes of viem's that a transport needs, so that the published types check where viem is not installed.

type MethodFilter =
  { include?: string[] | undefined; exclude?: undefined } | { exclude?: string[] | undefined; include?: undefined }

type MethodSchema = { Parameters?: unknown; ReturnType: unknown }
// biome-ignore lint/suspicious/noConfusingVoidType: the hook may return nothing
type RequestChanges = (RequestInit & { url?: string | undefined }) | undefined | void

/** What viem's `http` takes, except for `fetchFn`. */
export type HttpOptions = {
  batch?: boolean | { batchSize?: number | undefined; wait?: number | undefined } | undefined
  fetchOptions?: Omit<RequestInit, 'body'> | undefined
  key?: string | undefined
  maxResponseBodySize?: number | false | undefined
  methods?: MethodFilter | undefined
  name?: string | undefined
  onFetchRequest?: ((request: Request, init: RequestInit) => RequestChanges | Promise<RequestChanges>) | undefined
  onFetchResponse?: ((response: Response) => Promise<void> | void) | undefined
  raw?: boolean | undefined
  retryCount?: number | undefined
  retryDelay?: number | undefined
  rpcSchema?: readonly (MethodSchema & { Method: string })[] | undefined
  timeout?: number | undefined
}

/** EIP-1193's `request`, with viem's type parameters. */
export type RequestFunction = <
  Schema extends MethodSchema | undefined = undefined,
  Call = { method: string; params?: unknown },
  Result = Schema extends MethodSchema ? Schema['ReturnType'] : unknown,
>(
  call: Call,
  options?: object,
) => Promise<Result>

/** What viem's `createPublicClient` and `createWalletClient` take as their `transport`. */
export type Transport = (client: object) => {
  config: {
    key: string
    name: string
    type: string
    methods?: MethodFilter | undefined
    request: RequestFunction
    retryCount?: number | undefined
    retryDelay?: number | undefined
    timeout?: number | undefined
  }
  request: RequestFunction
  value: { url: string }
}
