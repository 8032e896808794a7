// MongoDB's filters, expressions and pipelines, by mingo.
import { Aggregator } from 'mingo/aggregator';
import { Context } from 'mingo/core';
import { $avg, $first, $last, $max, $min, $sum } from 'mingo/operators/accumulator';
import * as expressions from 'mingo/operators/expression';
import { $group, $limit, $match, $project, $set, $sort, $unset } from 'mingo/operators/pipeline';
import * as filters from 'mingo/operators/query';
import { Query } from 'mingo/query';
import { compare, isObject, MingoError, resolve } from 'mingo/util';
import type { Document } from 'mongodb';
import { unsupported } from './unsupported';
import { compileSimpleFilter } from './simple-filters';

const COMPARISONS = ['$eq', '$ne', '$gt', '$gte', '$lt', '$lte', '$in', '$and', '$or', '$not'] as const;
const FUNCTIONS = ['$cond', '$ifNull', '$literal', '$add', '$subtract', '$multiply', '$concat', '$toInt'] as const;

const LISTS = ['$arrayElemAt', '$concatArrays', '$filter', '$map', '$isArray', '$isNumber'] as const;
const SETS = ['$size', '$setUnion', '$setDifference'] as const;

function pick<T, Name extends keyof T>(all: T, names: readonly Name[]): Pick<T, Name> {
  return Object.fromEntries(names.map((name) => [name, all[name]])) as Pick<T, Name>;
}

/** mingo copies its table of operators for each query, so we register only those that the library needs. */
const context = Context.init({
  query: pick(filters, [...COMPARISONS, '$nin', '$nor', '$exists', '$expr']),
  expression: pick(expressions, [...COMPARISONS, ...FUNCTIONS, ...LISTS, ...SETS, '$mergeObjects']),
  accumulator: { $avg, $first, $last, $max, $min, $sum },
  pipeline: { $group, $limit, $match, $project, $set, $sort, $unset },
});

export type Test = (doc: Document) => boolean;

export function compileFilter(filter: Document): Test {
  const simple = compileSimpleFilter(filter);
  if (!simple) return compileWithMingo(filter);
  let full: Test | undefined;
  return (doc) => simple(doc) ?? (full ??= compileWithMingo(filter))(doc);
}

function compileWithMingo(filter: Document): Test {
  const query = orUnsupported(() => new Query(filter, { context }));
  return filter.$expr ? (doc) => orUnsupported(() => query.test(doc)) : (doc) => query.test(doc);
}

export function runPipeline(pipeline: Document[], docs: Document[]): Document[] {
  return orUnsupported(() => new Aggregator(pipeline, { context }).run(docs));
}

export function orderOf(sort: Document): (a: Document, b: Document) => number {
  const keys = Object.entries(sort) as [string, number][];
  return (a, b) => {
    for (const [path, direction] of keys) {
      const order = compare(resolve(a, path) ?? null, resolve(b, path) ?? null);
      if (order !== 0) return order * direction;
    }
    return 0;
  };
}

/** Replaces `$$NOW` in an expression, because mingo would use the process's date. */
export function atTime<T>(expression: T, now: number): T {
  if (expression === '$$NOW') return new Date(now) as T;
  if (Array.isArray(expression)) return expression.map((each: unknown) => atTime(each, now)) as T;
  if (!isObject(expression) || '$literal' in expression) return expression;
  return Object.fromEntries(Object.entries(expression).map(([name, each]) => [name, atTime(each, now)])) as T;
}

function orUnsupported<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof MingoError ? unsupported(`what this command needs (${error.message})`) : error;
  }
}
