// tsx emits no type metadata for decorators. The resolvers name every type, but the frameworks still index this list.
import 'reflect-metadata';

Reflect.defineMetadata('design:paramtypes', [], Object.prototype, 'say');
Reflect.defineMetadata('design:paramtypes', [], Object.prototype, 'said');
