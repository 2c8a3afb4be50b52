// Compares a released type with today's, as a user's program meets it. Plain assignability will not do: it lets an
// optional field vanish, and refuses a new fork's name in a result.
import ts from 'typescript'

/** A value is one that Redoubt `gives` to a program, or one that it `takes` from it. */
const OPPOSITE = { gives: 'takes', takes: 'gives' }

/** A program passes these on, and never makes one. So they may gain fields wherever they appear. */
const MADE_BY_REDOUBT = new Set(['Context', 'Call', 'Verified', 'Established'])

const { TypeFlags, SymbolFlags } = ts
const LITERAL = TypeFlags.StringLiteral | TypeFlags.NumberLiteral

const membersOf = (type) => (type.isUnion() ? type.types : [type])
const isObject = (type) => (type.flags & (TypeFlags.Object | TypeFlags.Intersection)) !== 0
const isGeneric = (type) => (type.flags & TypeFlags.InstantiableNonPrimitive) !== 0
const isOptional = (field) => (field.flags & SymbolFlags.Optional) !== 0
const isReadonly = (field) =>
  field.flags & SymbolFlags.Transient && ts.getCheckFlags(field) & ts.CheckFlags.Mapped
    ? (ts.getCheckFlags(field) & ts.CheckFlags.Readonly) !== 0
    : (ts.getDeclarationModifierFlagsFromSymbol(field) & ts.ModifierFlags.Readonly) !== 0
const isPublic = (field) =>
  !field.name.startsWith('#') && !(ts.getDeclarationModifierFlagsFromSymbol(field) & ts.ModifierFlags.Private)
const isFromLibrary = (type) =>
  !(type.objectFlags & ts.ObjectFlags.Mapped) &&
  type.symbol?.declarations?.some((node) => /\/(node_modules|types\/libraries)\//.test(node.getSourceFile().fileName))

const under = (step, problems) => problems.map((problem) => step + problem)
const fewest = (lists) => lists.reduce((best, list) => (list.length < best.length ? list : best))

/** Each problem is a path, such as `(0).nonce`, and then what happened there. */
export class TypeComparison {
  #checker
  #known = new Map()
  #flows = new Map()

  constructor(checker) {
    this.#checker = checker
  }

  /** The directions in which the comparisons so far have met this released type. */
  flowsOf(type) {
    return [...new Set(membersOf(type).flatMap((member) => [...(this.#flows.get(member) ?? [])]))]
  }

  compare(was, now, given) {
    if (was === now) return []
    const flow = MADE_BY_REDOUBT.has(was.aliasSymbol?.name) ? 'gives' : given
    const key = `${was.id} ${now.id} ${flow}`
    if (!this.#known.has(key)) {
      // A type that contains itself is taken to be sound there.
      this.#known.set(key, [])
      this.#known.set(key, this.#compare(was, now, flow))
    }
    return this.#known.get(key)
  }

  #compare(was, now, flow) {
    if (now.flags & TypeFlags.Any) return [': is now any']
    if (was.flags & TypeFlags.Any || (flow === 'gives' && was.flags & (TypeFlags.Unknown | TypeFlags.Void))) return []
    if (was.isUnion() || now.isUnion()) return this.#unions(was, now, flow)
    if (isGeneric(was) && isGeneric(now)) {
      // What is computed from a type parameter is compared where a sample stands for that parameter.
      if (!was.isTypeParameter()) return []
      const bound = (type) => this.#checker.getBaseConstraintOfType(type) ?? this.#checker.getUnknownType()
      return this.compare(bound(was), bound(now), 'takes')
    }
    if (!isObject(was) || !isObject(now)) return this.#assignable(was, now, flow)
    this.#flows.set(was, new Set([...(this.#flows.get(was) ?? []), flow]))
    if (this.#checker.isArrayType(was) && this.#checker.isArrayType(now)) return this.#arrays(was, now, flow)
    if (isFromLibrary(was) || this.#checker.isTupleType(was)) return this.#foreign(was, now, flow)
    return [...this.#fields(was, now, flow), ...this.#indexes(was, now, flow), ...this.#signatures(was, now, flow)]
  }

  /** A library's type, or a tuple. If it is still the same one, only its arguments can have changed. */
  #foreign(was, now, flow) {
    const originOf = (type) =>
      this.#checker.isTupleType(type)
        ? type.target.elementFlags.join()
        : isFromLibrary(type) && (type.aliasSymbol ?? type.symbol).name
    const argumentsOf = (type) =>
      type.target?.typeParameters
        ? this.#checker.getTypeArguments(type).slice(0, type.target.typeParameters.length)
        : (type.aliasTypeArguments ?? [])
    if (originOf(was) !== originOf(now) || argumentsOf(was).length === 0) return this.#assignable(was, now, flow)
    return argumentsOf(was).flatMap((argument, at) => this.compare(argument, argumentsOf(now)[at], flow))
  }

  #text(type) {
    return this.#checker.typeToString(type)
  }

  #assignable(was, now, flow) {
    const holds =
      flow === 'gives' ? this.#checker.isTypeAssignableTo(now, was) : this.#checker.isTypeAssignableTo(was, now)
    return holds ? [] : [`: was ${this.#text(was)}, and is now ${this.#text(now)}`]
  }

  #unions(was, now, flow) {
    const released = membersOf(was)
    const present = membersOf(now)
    // A result may stop being undefined. But a program that names one of its cases must still compile.
    const kept = flow === 'takes' ? released : released.filter((member) => isObject(member) || member.flags & LITERAL)
    const lost = kept.flatMap((member) => {
      const alike = present.filter((other) => isObject(other) === isObject(member))
      if (isObject(member) && alike.length > 0) return fewest(alike.map((other) => this.compare(member, other, flow)))
      const isKept = present.some((other) => this.compare(member, other, 'takes').length === 0)
      return isKept ? [] : [`: lost ${this.#text(member)}`]
    })
    if (flow === 'takes' || lost.length > 0) return lost
    return present
      .filter((member) => !released.some((other) => this.compare(other, member, flow).length === 0))
      .filter((member) => !this.#isFurtherCase(member, released))
      .map((member) => `: may now be ${this.#text(member)}`)
  }

  /** One more name among names, or one more shape that has all the fields that the released shapes share. */
  #isFurtherCase(member, released) {
    if (member.flags & LITERAL) return released.some((other) => other.flags === member.flags)
    const shapes = released.filter(isObject)
    if (!isObject(member) || shapes.length < 2) return false
    const shared = shapes[0].getProperties().filter(({ name }) => shapes.every((shape) => shape.getProperty(name)))
    return shared.every(({ name }) => member.getProperty(name))
  }

  #arrays(was, now, flow) {
    const from = flow === 'gives' ? now : was
    if (was.target !== now.target && from.symbol.name === 'ReadonlyArray') return [': differs in being read-only']
    return under('[]', this.compare(was.getNumberIndexType(), now.getNumberIndexType(), flow))
  }

  #fields(was, now, flow) {
    const fieldsOf = (type) =>
      new Map(
        type
          .getProperties()
          .filter(isPublic)
          .map((field) => [field.name, field]),
      )
    const released = fieldsOf(was)
    const present = fieldsOf(now)
    const problems = []
    for (const [name, field] of released) {
      const successor = present.get(name)
      if (!successor) {
        problems.push(`.${name}: is gone`)
        continue
      }
      if (isReadonly(successor) && !isReadonly(field)) problems.push(`.${name}: is now read-only`)
      const types = [field, successor].map((each) => this.#checker.getTypeOfSymbol(each))
      problems.push(...under(`.${name}`, this.compare(...types, flow)))
    }
    for (const [name, field] of flow === 'takes' ? present : []) {
      const wasRequired = released.has(name) && !isOptional(released.get(name))
      if (!isOptional(field) && !wasRequired) problems.push(`.${name}: is now required`)
    }
    return problems
  }

  #indexes(was, now, flow) {
    return this.#checker.getIndexInfosOfType(was).flatMap(({ keyType, type }) => {
      const successor = this.#checker.getIndexInfosOfType(now).find((index) => index.keyType === keyType)
      return under('[key]', successor ? this.compare(type, successor.type, flow) : [': is gone'])
    })
  }

  #signatures(was, now, flow) {
    return [ts.SignatureKind.Call, ts.SignatureKind.Construct].flatMap((kind) => {
      const present = this.#checker.getSignaturesOfType(now, kind)
      return this.#checker.getSignaturesOfType(was, kind).flatMap((signature) => {
        if (present.length === 0) return [': cannot be called']
        return fewest(present.map((successor) => this.#signature(signature, successor, flow)))
      })
    })
  }

  #signature(was, now, flow) {
    const problems = was.parameters.flatMap((_, at) => {
      if (at >= now.parameters.length && !ts.signatureHasRestParameter(now)) return [`(${at}): is gone`]
      const types = [was, now].map((each) => this.#checker.getParameterType(each, at))
      return under(`(${at})`, this.compare(...types, OPPOSITE[flow]))
    })
    if (flow === 'gives' && now.minArgumentCount > was.minArgumentCount)
      problems.push(`(${was.minArgumentCount}): is now required`)
    if ((now.typeParameters?.length ?? 0) < (was.typeParameters?.length ?? 0)) problems.push(': lost a type parameter')
    return [...problems, ...under('()', this.compare(was.getReturnType(), now.getReturnType(), flow))]
  }
}
