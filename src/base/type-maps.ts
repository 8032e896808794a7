/** `Map` gives a type for each topic. One that takes any topic with any type is no map. */
export type IfUntyped<Map, Then, Otherwise> = string extends keyof Map
  ? 0 extends 1 & Map[keyof Map]
    ? Then
    : Otherwise
  : Otherwise;

/**
 * The rest parameter of an overload for instances with no map. With a map it asks for more arguments than any call has, so
 * the compiler leaves the overload out of its messages.
 */
export type UntypedOnly<Map> = IfUntyped<Map, [], [never]>;
