import { existsSync } from 'node:fs'
import { mkdir, readFile, realpath, writeFile } from 'node:fs/promises'
import { basename, dirname, join, relative, resolve, sep } from 'node:path'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { BUILD_FOLDER } from '../../runtime/plan/build-folder.js'
import { moduleNameFrom } from './project.js'

const INSTALLED = dirname(BUILD_FOLDER)
const STARTER = ['module.ts', 'module.test.js', 'redoubt.toml']
const COMPILER = {
  target: 'ES2023',
  module: 'NodeNext',
  strict: true,
  skipLibCheck: true,
  noEmit: true,
  types: ['node'],
}

const json = (value: object): string => `${JSON.stringify(value, undefined, 2)}\n`

/** The versions are those that this release was tested with. */
async function packageFile(folder: string): Promise<string> {
  const { dependencies, devDependencies } = JSON.parse(await readFile(join(INSTALLED, 'package.json'), 'utf8'))
  return json({
    name: moduleNameFrom(basename(folder)).toLowerCase(),
    private: true,
    type: 'module',
    scripts: {
      test: 'tsc && node --test module.test.js',
      start: 'redoubt run redoubt.toml --platform sim-tdx --state .redoubt --watch',
      build: 'redoubt module build .',
    },
    dependencies: { redoubt: `file:${relative(folder, INSTALLED).replaceAll(sep, '/')}`, zod: dependencies.zod },
    devDependencies: { '@types/node': devDependencies['@types/node'], typescript: devDependencies.typescript },
  })
}

/** Writes a working module with its test and manifest. It replaces no file. */
export async function scaffoldModule(folder: string): Promise<{ path: string; files: string[] }> {
  const path = resolve(folder)
  const others = {
    'tsconfig.json': json({ compilerOptions: COMPILER, include: ['*.ts', 'src'] }),
    '.gitignore': 'node_modules/\ndist/\n.redoubt/\n',
    '.npmrc':
      '# npm would try to rebuild the linked Redoubt. Without install scripts, a bundle is also the same on any machine.\nignore-scripts=true\n',
  }
  const files = [...STARTER, 'package.json', ...Object.keys(others)]
  const taken = files.filter((name) => existsSync(join(path, name)))
  if (taken.length > 0)
    throw new CodedError('FILE_EXISTS', `${folder} already has ${taken.join(', ')}. Name a new folder.`)
  try {
    await mkdir(path, { recursive: true })
    const write = (name: string, content: Uint8Array | string): Promise<void> =>
      writeFile(join(path, name), content, { flag: 'wx' })
    for (const name of STARTER) await write(name, await readFile(join(INSTALLED, 'examples/starter', name)))
    await write('package.json', await packageFile(await realpath(path)))
    for (const [name, content] of Object.entries(others)) await write(name, content)
  } catch (error) {
    throw new CodedError('FILE_UNWRITABLE', `Cannot write to ${folder}: ${messageOf(error)}.`, { cause: error })
  }
  return { path, files }
}
