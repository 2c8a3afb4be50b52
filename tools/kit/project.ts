// An author's manifest, as written, for the tools that run one of its modules among others.

import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { isBuiltIn } from '../../runtime/plan/descriptors/built-ins.js'
import { readManifest, readTomlFile } from '../../runtime/plan/manifest/read.js'
import type { ManifestInput, ModuleInput } from '../../runtime/plan/manifest/schema.js'

export type Project = { readonly manifest: ManifestInput; readonly folder: string; readonly file: string }

/** Checked first, so that a mistake is reported with its line. */
export async function readProject(file: string): Promise<Project> {
  const { folder } = await readManifest({ manifest: file })
  const { content } = await readTomlFile(file)
  return { manifest: content as ManifestInput, folder, file }
}

/** The modules that are not built in. */
export function ownModules({ manifest }: Project): [name: string, entry: ModuleInput][] {
  return Object.entries(manifest.modules ?? {}).filter(([, { use }]) => !isBuiltIn(use))
}

/** The entry of the `redoubt.toml` in `folder` that runs `source`, or the folder that is built from it. */
export async function entryBeside(
  source: string,
  folder: string,
): Promise<{ project: Project; name: string; entry: ModuleInput } | undefined> {
  const file = join(folder, 'redoubt.toml')
  if (!existsSync(file)) return undefined
  const project = await readProject(file)
  const find = (path: string): [string, ModuleInput] | undefined =>
    ownModules(project).find(
      ([, { use, source = use }]) => source !== undefined && resolve(folder, source) === resolve(path),
    )
  const [name, entry] = find(source) ?? find(join(folder, 'dist')) ?? find(folder) ?? []
  return name && entry ? { project, name, entry } : undefined
}

/** A name that a manifest takes, from that of a file or a folder. */
export function moduleNameFrom(text: string): string {
  return (
    text
      .replace(/[^\w-]+/g, '-')
      .replace(/^[^A-Za-z]+/, '')
      .slice(0, 32) || 'module'
  )
}
