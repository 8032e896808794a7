import { Field, ID, ObjectType } from '@nestjs/graphql';
import { Prop, Schema, SchemaFactory } from '@nestjs/mongoose';

@ObjectType()
@Schema()
export class Order {
  @Field(() => ID)
  id!: string;

  @Prop({ required: true, index: true })
  customer!: string;

  @Field()
  @Prop({ required: true })
  item!: string;

  @Field()
  @Prop({ default: 'placed', enum: ['placed', 'confirmed', 'shipped'], index: true })
  status!: string;
}

export const OrderSchema = SchemaFactory.createForClass(Order);
